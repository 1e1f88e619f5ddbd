"""The systematic error's factors. tests/calibration/calibrate.py writes this file."""

from gpuamea.uncertainty.budget import Factors

# fmt: off
_KINDS =                     ("signed","positive","paper","signed evolution","positive evolution")
_TABLE = {
    "change":                (    2.03,      2.09,   1.58,             0.908,               0.995),
    "change_of_probability": (    2.41,      1.59,    2.7,             0.825,               0.961),
    "fraction":              (   0.245,    0.0553, 0.0932,               0.3,               0.301),
    "moment":                (    2.12,     0.541,   1.39,             0.968,               0.902),
    "magnitude":             (   0.522,     0.157,  0.473,               0.3,               0.295),
    "pin_misfit":            (   0.206,     0.692,  0.292,               0.3,               0.281),
    "free":                  (    1.35,      1.38,   1.37,              1.05,                1.09),
    "hartree":               (   0.296,     0.255,    2.1,             0.497,               0.485),
    "partners":              (   0.239,      1.57,   1.31,             0.299,               0.294),
    "in_time":               (     0.5,       0.5,    0.5,              1.06,                1.19),
    "alone":                 (    2.85,      3.14,   4.59,               1.0,                1.21),
    "weak":                  (    1.88,     0.403,  0.609,             0.596,               0.577),
    "shrinkage_power":       (    0.69,      1.04,  0.917,             0.715,                0.73),
    "misfit_power":          (    1.15,      1.12,   1.19,              1.02,                1.06),
    "blockade_power":        (   0.795,     0.602,  0.554,             0.699,               0.697),
    "margin":                (    1.65,      1.46,   1.28,              1.41,                1.02),
}
# fmt: on
FACTORS = {
    kind: Factors(**{name: row[column] for name, row in _TABLE.items()})
    for column, kind in enumerate(_KINDS)
}
