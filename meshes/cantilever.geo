// A 2 x 1 rectangle with three places for loads, each 0.1 long. Mesh it with: gmsh -2 cantilever.geo
DefineConstant[size = 0.05];

Point(1) = {0, 0, 0, size};
Point(2) = {0.95, 0, 0, size};
Point(3) = {1.05, 0, 0, size};
Point(4) = {1.9, 0, 0, size};
Point(5) = {2, 0, 0, size};
Point(6) = {2, 0.45, 0, size};
Point(7) = {2, 0.5, 0, size};
Point(8) = {2, 0.55, 0, size};
Point(9) = {2, 1, 0, size};
Point(10) = {0, 1, 0, size};
For i In {1:10}
  Line(i) = {i, i % 10 + 1};
EndFor
Curve Loop(1) = {1:10};
Plane Surface(1) = {1};

Physical Point("load_point") = {7};
Physical Curve("left") = {10};
Physical Curve("right") = {5:8};
Physical Curve("load") = {6, 7};
Physical Curve("bottom_middle") = {2};
Physical Curve("bottom_tip") = {4};
Physical Surface("domain") = {1};
