// Schaefer and Turek's channel in 3D. Cells grow from the cylinder, which lies along z.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2.5, 0.41, 0.41};
Cylinder(2) = {0.5, 0.2, 0, 0, 0, 0.41, 0.05};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
Field[1] = MathEval;
Field[1].F = "Min(0.008 + 0.3 * (Sqrt((x - 0.5)^2 + (y - 0.2)^2) - 0.05), 0.045 + 0.015 * x)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
