"""Table I of Rozada et al."""

from types import MappingProxyType

# (class, sites): (t_min, t_max, m), the arguments of a static schedule.
PRESETS = MappingProxyType(
    {
        ("3d-bimodal", 216): (0.6, 2.0, 10),
        ("3d-bimodal", 512): (0.6, 2.0, 10),
        ("3d-bimodal", 1000): (0.6, 2.5, 20),
        ("4d-bimodal", 256): (0.5, 2.0, 15),
        ("4d-bimodal", 625): (0.5, 2.5, 15),
        ("4d-bimodal", 1296): (0.6, 3.0, 30),
        **{("sk-bimodal", sites): (2.0, 80.0, 60) for sites in (256, 576, 1024)},
        **{("sk-gaussian", sites): (5e5, 1e7, 60) for sites in (256, 576, 1024)},
        **{("wishart", sites): (0.115, 1.4, 30) for sites in (64, 128)},
    }
)
