// A 2 by 1 channel in two halves. "walls" overlaps "floor", and the outlet's group has no name.
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {2, 1, 0}; Point(5) = {1, 1, 0}; Point(6) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {7, -4, -3, -2}; Plane Surface(2) = {2};
Physical Curve("inlet") = {6};
Physical Curve("walls") = {1, 2, 4, 5};
Physical Curve("floor") = {1, 2};
Physical Curve(40) = {3};
Physical Surface("fluid") = {1, 2};
Physical Surface("far half") = {2};
Mesh.MeshSizeMax = 0.4;
