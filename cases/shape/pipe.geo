// A pipe of unit height that rises by 6 along a spline. Its straight ends are `wall`.
xs[] = {0, 2, 4, 8, 10, 12, 15};
ys[] = {0, 0, 0, 6, 6, 6, 6};
For side In {0:1}
  first = 10 * side + 1;
  For k In {0:6}
    Point(first + k) = {xs[k], ys[k] + side, 0};
  EndFor
  Line(first) = {first, first + 1};
  BSpline(first + 1) = {first + 1:first + 5};
  Line(first + 2) = {first + 5, first + 6};
EndFor
Line(21) = {1, 11};
Line(22) = {7, 17};
Curve Loop(1) = {1, 2, 3, 22, -13, -12, -11, -21};
Plane Surface(1) = {1};

Physical Curve("inlet") = {21};
Physical Curve("outlet") = {22};
Physical Curve("wall") = {1, 3, 11, 13};
Physical Curve("bend") = {2, 12};
Physical Surface("fluid") = {1};
