// The FDA's nozzle along x, in millimetres. Cells are smallest at the throat's wall and in the jet.
SetFactory("OpenCASCADE");
Cylinder(1) = {-100, 0, 0, 37.315, 0, 0, 6};
Cone(2) = {-62.685, 0, 0, 22.685, 0, 0, 6, 2};
Cylinder(3) = {-40, 0, 0, 40, 0, 0, 2};
Cylinder(4) = {0, 0, 0, 120, 0, 0, 6};
BooleanUnion(5) = { Volume{1}; Delete; }{ Volume{2, 3, 4}; Delete; };
Field[1] = MathEval;
Field[1].F = "0.14 + 0.14 * Abs(Sqrt(y^2 + z^2) - 2) * Min(1, Max(0.45, 1 - x / 30)) + 0.0016 * Max(0, x) + 0.018 * Max(0, -40 - x) + 0.004 * Max(0, x - 55)";
Field[2] = MathEval;
Field[2].F = "0.65";
Field[3] = Min;
Field[3].FieldsList = {1, 2};
Background Field = 3;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
