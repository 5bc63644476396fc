"""Other paths to modules and classes, which programs import from and pickles name."""

import importlib
import sys

_PATHS = {
    "io.health": "recordings.health",
    "io.positions": "files.positions",
    "io.recording": "recordings.recording",
    "io.results": "montecarlo.results",
    "io.scenario_file": "montecarlo.scenario_file",
    "experiments.paper": "montecarlo.paper",
    "experiments.scenario": "montecarlo.scenario",
    "experiments.simulation": "montecarlo.simulation",
    "experiments.statistics": "montecarlo.statistics",
    "layout": "arrays.layout",
    "sweeps": "montecarlo.sweeps",
}
# Packages that were once modules, and the modules that now hold their names.
_NAMES = {
    "arrays.sensors": ("SensorArray",),
    "arrays.geometries": ("uca", "ula", "ura"),
    "wideband.estimator": ("WidebandResult", "estimate_wideband"),
}


def register_aliases() -> None:
    """Make each path on the left import the module on the right, and lend those names."""
    for alias, path in _PATHS.items():
        parent, _, name = f"jaxdoa.{alias}".rpartition(".")
        module = sys.modules[f"{parent}.{name}"] = importlib.import_module(f"jaxdoa.{path}")
        setattr(sys.modules[parent], name, module)
    for path, names in _NAMES.items():
        module = importlib.import_module(f"jaxdoa.{path}")
        for name in names:
            setattr(sys.modules[f"jaxdoa.{path.partition('.')[0]}"], name, getattr(module, name))
