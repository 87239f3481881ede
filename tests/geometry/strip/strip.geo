// A 2 x 1 strip: one quadrilateral and two clockwise triangles. The files beside this one are Gmsh 4.8's output,
// with -format msh22, msh40 or msh41, and -bin, -part 2, or -order 2 -save_parametric, as their names say.
Point(1)={0,0,0,1};Point(2)={1,0,0,1};Point(3)={2,0,0,1};Point(4)={2,1,0,1};Point(5)={1,1,0,1};Point(6)={0,1,0,1};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7)={2,5};
Curve Loop(1)={1,7,5,6};Plane Surface(1)={1};
Curve Loop(2)={7,-4,-3,-2};Plane Surface(2)={2};
Transfinite Curve{1:7}=2;Transfinite Surface{1,2};Recombine Surface{1};
Physical Point("corner",7)={4};
Physical Curve("left edge",1)={6};
Physical Curve("bottom",2)={1,2};
Physical Surface("all",1)={1,2};
Physical Surface("soft",3)={2};
