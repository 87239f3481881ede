// A quarter of a 2 x 2 plate with a central hole of diameter 0.4, in second-order triangles.
// Mesh it with: gmsh -2 plate_with_hole.geo
DefineConstant[size = 0.1];
radius = 0.2;

Point(1) = {radius, 0, 0, size / 5};
Point(2) = {1, 0, 0, size};
Point(3) = {1, 1, 0, size};
Point(4) = {0, 1, 0, size};
Point(5) = {0, radius, 0, size / 5};
Point(6) = {0, 0, 0, size};
For i In {1:4}
  Line(i) = {i, i + 1};
EndFor
Circle(5) = {5, 6, 1};
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Physical Curve("bottom") = {1};
Physical Curve("right") = {2};
Physical Curve("top") = {3};
Physical Curve("left") = {4};
Physical Curve("hole") = {5};
Physical Surface("domain") = {1};
Mesh.ElementOrder = 2;
