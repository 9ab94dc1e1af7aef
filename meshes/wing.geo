// A swept, tapered NACA 0012 wing with its root on the wall z = 0 of the box [-2, 5] x [-2, 2] x [0, 3].
// The flow is along x and the lift along y. The root's leading edge is at the origin.
DefineConstant[size = 0.078];  // of the cells on the wing; all others are in proportion

thickness = 0.12;
span = 1.2;
tip_chord = 0.6;
sweep = 25 * Pi / 180;  // of the leading edge
attack = 12.5 * Pi / 180;
n = 16;  // spline intervals on each half of the chord

// Section 0 is the root and section 1 the tip. Their points, curves and loops are numbered from 100 and from 200.
For section In {0:1}
  first = 100 * (section + 1);
  chord = 1 + section * (tip_chord - 1);
  // From the leading edge over the top to the trailing edge, and back underneath.
  For i In {0:4 * n - 1}
    s = (1 - Cos(Pi * i / (2 * n))) / 2;
    half = 5 * thickness * (0.2969 * Sqrt(s) - 0.1260 * s - 0.3516 * s^2 + 0.2843 * s^3 - 0.1036 * s^4);
    along = chord * s + section * span * Tan(sweep);
    up = chord * half * (i < 2 * n ? 1 : -1);
    Point(first + i) = {along * Cos(attack) + up * Sin(attack), up * Cos(attack) - along * Sin(attack), section * span};
  EndFor
  Spline(first) = {first:first + n};
  Spline(first + 1) = {first + n:first + 2 * n};
  Spline(first + 2) = {first + 2 * n:first + 3 * n};
  Spline(first + 3) = {first + 3 * n:first + 4 * n - 1, first};
EndFor

// The skin: top front, top back, bottom back, bottom front.
For k In {0:3}
  Line(300 + k) = {100 + k * n, 200 + k * n};
EndFor
For k In {0:3}
  Curve Loop(300 + k) = {100 + k, 300 + (k + 1) % 4, -(200 + k), -(300 + k)};
  Surface(300 + k) = {300 + k};
EndFor

// The flat tip, cut at mid-chord.
Line(204) = {200 + n, 200 + 3 * n};
Curve Loop(200) = {200, 204, 203}; Plane Surface(200) = {200};
Curve Loop(201) = {201, 202, -204}; Plane Surface(201) = {201};

Point(1) = {-2, -2, 0}; Point(2) = {5, -2, 0}; Point(3) = {5, 2, 0}; Point(4) = {-2, 2, 0};
Point(5) = {-2, -2, 3}; Point(6) = {5, -2, 3}; Point(7) = {5, 2, 3}; Point(8) = {-2, 2, 3};
For k In {1:4}
  Line(k) = {k, k % 4 + 1};
  Line(4 + k) = {4 + k, k % 4 + 5};
  Line(8 + k) = {k, 4 + k};
EndFor
For k In {1:4}
  Curve Loop(k) = {k, 9 + k % 4, -(4 + k), -(8 + k)};
  Plane Surface(k) = {k};
EndFor
Curve Loop(5) = {5:8}; Plane Surface(5) = {5};
Curve Loop(6) = {1:4}; Curve Loop(100) = {100:103}; Plane Surface(6) = {6, 100};
Surface Loop(1) = {1:6, 200, 201, 300:303};
Volume(1) = {1};

Physical Surface("inlet", 1) = {4};
Physical Surface("outlet", 2) = {2};
Physical Surface("farfield", 3) = {1, 3, 5};
Physical Surface("wing_front", 4) = {200, 300, 303};
Physical Surface("wing_back", 5) = {201, 301, 302};
Physical Surface("symmetry", 6) = {6};
Physical Volume("fluid", 10) = {1};

// Cells grow with the distance from the wing, from its leading edge, where they are smallest, and from the wake.
Field[1] = Distance; Field[1].SurfacesList = {300:303}; Field[1].Sampling = 60;
Field[2] = Distance; Field[2].CurvesList = {300}; Field[2].Sampling = 200;
Field[3] = MathEval;
Field[3].F = Sprintf("%g * Min(12, Min(1 + 8 * F1, 0.5 + 8 * F2))", size);
Field[4] = MathEval;
Field[4].F = Sprintf("%g * (1.3 + 0.9 * Max(x - 1, 0) + 7 * Sqrt(Max(1 - x, 0)^2 + (y + 0.2)^2 + Max(z - 1.1, 0)^2))", size);
Field[5] = Min; Field[5].FieldsList = {3, 4};
Background Field = 5;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.OptimizeThreshold = 0.5;
