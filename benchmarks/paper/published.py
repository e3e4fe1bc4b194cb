"""Means and standard deviations over 50 runs, from Tables 1 and 2 of Sasaki et al."""

_CLUSTERERS = ("LSLDGC", "LSLDGC_CW", "MS_LS", "MS_NR", "SC", "KM")
_TABLE_1 = {
    "banknote": (
        (0.165, 0.169, 0.036, 0.167, 0.054, 0.039),
        (0.059, 0.055, 0.014, 0.147, 0.064, 0.051),
    ),
    "olive": (
        (0.717, 0.728, 0.020, 0.756, 0.552, 0.618),
        (0.081, 0.062, 0.019, 0.078, 0.060, 0.063),
    ),
    "vowel": (
        (0.147, 0.139, 0.017, 0.133, 0.145, 0.180),
        (0.037, 0.032, 0.010, 0.026, 0.027, 0.027),
    ),
    "satimage": (
        (0.427, 0.422, 0.000, 0.343, 0.418, 0.434),
        (0.072, 0.073, 0.000, 0.063, 0.056, 0.052),
    ),
}
_RIDGE_FINDERS = ("LSDRF", "SCMS_LS", "SCMS_CR")
_TABLE_2 = {
    "Madrid 1": ((-0.511, -0.610, -0.571), (0.101, 0.072, 0.075)),
    "Shapley 1": ((0.188, 0.094, 0.063), (0.093, 0.073, 0.121)),
    "Shapley 2": ((-1.120, -1.220, -1.462), (0.145, 0.097, 0.223)),
    "Shapley 3": ((-1.295, -1.544, -1.581), (0.114, 0.076, 0.091)),
}

#: (mean, standard deviation) for each method, by (measure, data).
PUBLISHED = {
    (measure, data): dict(zip(methods, zip(*figures, strict=True), strict=True))
    for measure, methods, table in (
        ("ari", _CLUSTERERS, _TABLE_1),
        ("L_NR", _RIDGE_FINDERS, _TABLE_2),
        ("L_LS", _RIDGE_FINDERS, _TABLE_2),
    )
    for data, figures in table.items()
}
