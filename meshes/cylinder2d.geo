// A cylinder of diameter 1 at the origin of the channel [-3, 8] x [-2.5, 2.5].
DefineConstant[size = 0.087];  // of the cells on the cylinder; all others are in proportion

Point(1) = {-3, -2.5, 0}; Point(2) = {8, -2.5, 0}; Point(3) = {8, 2.5, 0}; Point(4) = {-3, 2.5, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};

Point(5) = {0, 0, 0};
Point(6) = {0, -0.5, 0}; Point(7) = {0.5, 0, 0}; Point(8) = {0, 0.5, 0}; Point(9) = {-0.5, 0, 0};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 8}; Circle(7) = {8, 5, 9}; Circle(8) = {9, 5, 6};

Curve Loop(1) = {1:4}; Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

Physical Curve("inlet", 1) = {4};
Physical Curve("outlet", 2) = {2};
Physical Curve("walls", 3) = {1, 3};
Physical Curve("cylinder_front", 4) = {7, 8};
Physical Curve("cylinder_back", 5) = {5, 6};
Physical Surface("fluid", 10) = {1};

// Cells grow with the distance from the cylinder, and more slowly along the wake.
Field[1] = MathEval;
Field[1].F = Sprintf("%g * Min(6, 1 + 2.9 * Max(0, Sqrt((x - 0.7 * Max(x, 0))^2 + y^2) - 0.5) + 0.1 * Max(x, 0))", size);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.ElementOrder = 2;
Mesh.HighOrderOptimize = 1;
Mesh.HighOrderThresholdMin = 0.4;
