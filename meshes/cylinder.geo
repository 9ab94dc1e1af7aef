// A cylinder of diameter 1 about the z axis, across the duct [-3, 8] x [-2.5, 2.5] x [0, 3].
DefineConstant[size = 0.29];  // of the cells on the cylinder; all others are in proportion

Point(1) = {-3, -2.5, 0}; Point(2) = {8, -2.5, 0}; Point(3) = {8, 2.5, 0}; Point(4) = {-3, 2.5, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};

Point(5) = {0, 0, 0};
Point(6) = {0, -0.5, 0}; Point(7) = {0.5, 0, 0}; Point(8) = {0, 0.5, 0}; Point(9) = {-0.5, 0, 0};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 8}; Circle(7) = {8, 5, 9}; Circle(8) = {9, 5, 6};

Curve Loop(1) = {1:4}; Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

// The top, the volume, and then the surfaces swept by curves 1 to 4 and 8 to 5.
duct[] = Extrude {0, 0, 3} { Surface{1}; };

Physical Surface("inlet", 1) = {duct[5]};
Physical Surface("outlet", 2) = {duct[3]};
Physical Surface("walls", 3) = {1, duct[0], duct[2], duct[4]};
Physical Surface("cylinder_front", 4) = {duct[6], duct[7]};
Physical Surface("cylinder_back", 5) = {duct[8], duct[9]};
Physical Volume("fluid", 10) = {duct[1]};

// Cells grow with the distance from the cylinder, and more slowly along the wake.
Field[1] = MathEval;
Field[1].F = Sprintf("%g * Min(4.5, 1 + 2.2 * Max(0, Sqrt((x - 0.7 * Max(x, 0))^2 + y^2) - 0.5) + 0.25 * Max(x - 0.5, 0))", size);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.OptimizeThreshold = 0.5;
Mesh.ElementOrder = 2;
Mesh.HighOrderOptimize = 1;
Mesh.HighOrderThresholdMin = 0.4;
