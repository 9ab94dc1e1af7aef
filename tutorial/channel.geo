// A channel with a bump on its floor.
size = 0.12;
Point(1) = {0, 0, 0, size};    Point(2) = {1, 0, 0, size/2};
Point(3) = {1.4, 0, 0, size};  Point(4) = {1.4, 0.4, 0, size/2};
Point(5) = {1.8, 0, 0, size/2};
Point(6) = {5, 0, 0, size};    Point(7) = {5, 1, 0, size};    Point(8) = {0, 1, 0, size};

Line(1) = {1, 2};  Circle(2) = {2, 3, 4};  Circle(3) = {4, 3, 5};
Line(4) = {5, 6};  Line(5) = {6, 7};  Line(6) = {7, 8};  Line(7) = {8, 1};
Curve Loop(1) = {1:7};
Plane Surface(1) = {1};

Physical Curve("inlet") = {7};
Physical Curve("outlet") = {5};
Physical Curve("walls") = {1, 2, 4, 6};
Physical Curve("actuator") = {3};  // the back of the bump
Physical Surface("fluid") = {1};
