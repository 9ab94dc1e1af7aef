// The unit disc. Each test file is `gmsh -2 disc.geo` with the options that its name gives:
// -order 2, -format msh22 or msh41, -bin, -save_parametric, and -setnumber quadrilaterals 1.
// "partitions" is -part 2 -part_ghosts.
// "serendipity" is -string "Mesh.SecondOrderIncomplete = 1;".
DefineConstant[quadrilaterals = 0];
Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0}; Point(4) = {-1, 0, 0}; Point(5) = {0, -1, 0};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Circle(3) = {4, 1, 5}; Circle(4) = {5, 1, 2};
Line(5) = {4, 2};
Curve Loop(1) = {1, 2, 5}; Plane Surface(1) = {1};
Curve Loop(2) = {3, 4, -5}; Plane Surface(2) = {2};
Transfinite Curve{1:5} = 3;
Mesh.MeshSizeMax = 1;
Mesh.RecombineAll = quadrilaterals;

Physical Point("east", 1) = {2};
Physical Curve("rim", 1) = {1:4};
Physical Curve("arc supérieur", 2) = {1, 2};
Physical Curve("diameter", 3) = {5};
Physical Surface("disc", 7) = {1, 2};
Physical Surface("lower half", 8) = {2};
