"""The FDA's nozzle at a throat Reynolds number of 3500, by large-eddy simulation.

It takes about an hour. The measurements are means of up to five laboratories' data sets, from
the FDA's first round robin (Hariharan and Malinauskas, doi:10.17917/C78G69).
"""

import numpy as np
import pytest
from support import CASES, make_problem, series

pytestmark = pytest.mark.validation

# By the distance from the sudden expansion, in mm: speeds on the axis in m/s.
SPEEDS = {
    -88: 0.621,
    -20: 3.82,
    0: 3.94,
    24: 3.93,
    32: 3.51,
    40: 2.29,
    48: 1.47,
    60: 0.599,
    80: 0.378,
}
# Wall pressures in Pa, above that at 32 mm. The first ranges from 7,661 to 9,568.
PRESSURES = {-90: 8256, -40: 2687, -20: 1107, 0: 159}
ALONG_THE_JET = range(0, 101, 2)


def probes():
    for x in {*SPEEDS, *ALONG_THE_JET}:
        yield f"quantities.speed_{x + 100}={{value='velocity[0]', at=[{x / 1000}, 0, 0]}}"
    for x in (*PRESSURES, 32):
        radius = 0.002 if -40 <= x <= 0 else 0.006
        at = f"[{x / 1000}, {0.98 * radius}, 0]"
        yield f"quantities.pressure_{x + 100}={{value='pressure', at={at}}}"


def breakdown(speeds):
    """Where the speed on the axis has fallen to half of that at the throat's end."""
    falling = np.minimum.accumulate(list(speeds.values()))
    return np.interp(-speeds[0] / 2, -falling, list(speeds))


def test_the_jet_breaks_down_and_the_flow_before_it_is_as_measured():
    problem = make_problem(CASES / "turbulent_nozzle.toml", *sorted(probes()))
    found = series(problem)
    sixths = {name: values.reshape(6, -1).mean(axis=1) for name, values in found.items()}
    means = {name: values[3:].mean() for name, values in sixths.items()}
    speeds = {x: means[f"speed_{x + 100}"] for x in SPEEDS}
    pressures = {x: means[f"pressure_{x + 100}"] - means["pressure_132"] for x in PRESSURES}
    place = breakdown({x: means[f"speed_{x + 100}"] for x in ALONG_THE_JET})
    in_time = [
        breakdown({x: sixths[f"speed_{x + 100}"][k] for x in ALONG_THE_JET}) for k in range(6)
    ]
    print(f"\nFDA nozzle at Re 3500, {problem.unknowns:,} unknowns, over the run's second half")
    for name, ours, theirs in (("speed", speeds, SPEEDS), ("pressure", pressures, PRESSURES)):
        print(*(f"{name} at {x} mm: {ours[x]:.4g}, measured {theirs[x]}" for x in ours), sep="\n")
    measured = breakdown({x: speed for x, speed in SPEEDS.items() if x >= 0})
    print(f"half speed at {place:.1f} mm, measured {measured:.1f}; in time {np.round(in_time, 1)}")

    assert means["delivered"] == pytest.approx(3.64437e-5, rel=1e-3)
    for x in (-88, -20, 0):
        assert speeds[x] == pytest.approx(SPEEDS[x], rel=0.1)
    assert 7661 <= pressures[-90] <= 9568
    # The tap at -40 mm is on the throat's sharp edge, where the exact pressure is singular.
    for x in (-90, -20, 0):
        assert pressures[x] == pytest.approx(PRESSURES[x], abs=0.1 * PRESSURES[-90])
    # Where it does so depends on disturbances that the experiments did not record.
    assert 0 < place < max(ALONG_THE_JET)
