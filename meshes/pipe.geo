// A pipe of radius 0.5 about the x axis, from x = 0 to x = 2.
DefineConstant[size = 0.2];  // of every cell

Point(1) = {0, 0, 0};
Point(2) = {0, 0.5, 0}; Point(3) = {0, 0, 0.5}; Point(4) = {0, -0.5, 0}; Point(5) = {0, 0, -0.5};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Circle(3) = {4, 1, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

// The far end, the volume, and then the four quarters of the wall.
pipe[] = Extrude {2, 0, 0} { Surface{1}; };

Physical Surface("inlet", 1) = {1};
Physical Surface("outlet", 2) = {pipe[0]};
Physical Surface("wall", 3) = {pipe[{2:5}]};
Physical Volume("fluid", 10) = {pipe[1]};

Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
Mesh.OptimizeThreshold = 0.5;
Mesh.ElementOrder = 2;
Mesh.HighOrderOptimize = 1;
Mesh.HighOrderThresholdMin = 0.4;
