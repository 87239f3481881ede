// A 1 x 1 L-shape with arms 0.4 wide. Mesh it with: gmsh -2 l_shape.geo
DefineConstant[size = 0.025];

Point(1) = {0, 0, 0, size};
Point(2) = {1, 0, 0, size};
Point(3) = {1, 0.15, 0, size};
Point(4) = {1, 0.2, 0, size};
Point(5) = {1, 0.25, 0, size};
Point(6) = {1, 0.4, 0, size};
Point(7) = {0.4, 0.4, 0, size};
Point(8) = {0.4, 1, 0, size};
Point(9) = {0, 1, 0, size};
For i In {1:9}
  Line(i) = {i, i % 9 + 1};
EndFor
Curve Loop(1) = {1:9};
Plane Surface(1) = {1};

Physical Point("load_point") = {4};
Physical Curve("top") = {8};
Physical Curve("tip") = {2:5};
Physical Curve("load") = {3, 4};
Physical Surface("domain") = {1};
