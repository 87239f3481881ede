// A quarter of a thick ring with radii 1 and 2, in quadrilaterals. A circle of nodes lies at the radius 1.5.
// Mesh it with: gmsh -2 ring.geo
Point(1) = {1, 0, 0};
Point(2) = {2, 0, 0};
Point(3) = {0, 2, 0};
Point(4) = {0, 1, 0};
Point(5) = {0, 0, 0};
Line(1) = {1, 2};
Circle(2) = {2, 5, 3};
Line(3) = {3, 4};
Circle(4) = {4, 5, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Transfinite Curve{1, 3} = 13;
Transfinite Curve{2, 4} = 21;
Transfinite Surface{1};
Recombine Surface{1};

Physical Curve("bottom") = {1};
Physical Curve("outside") = {2};
Physical Curve("left") = {3};
Physical Curve("inside") = {4};
Physical Surface("domain") = {1};
