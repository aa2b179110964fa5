"""libroadrunner's side of ``trajectories.py``. It runs under a Python that has libroadrunner, without tdopt.

It reads a task as JSON, and prints the seconds for one trajectory and the trajectory itself.
"""

import json
import sys
import time

import numpy as np
import roadrunner

task = json.load(sys.stdin)
runner = roadrunner.RoadRunner(task["sbml"])
runner.timeCourseSelections = task["responses"]
runner.integrator.setValue("maximum_num_steps", 10**6)
end, count, parameters = task["end"], task["count"], task["parameters"]


def values(changes=()):
    runner.reset()
    for name, value in (parameters | dict(changes)).items():
        runner[name] = value
    return np.array(runner.simulate(0, end, count))


def differences():
    """Forward differences: the cheapest slopes that there are, and the roughest."""
    return [values(), *(values({name: value * (1 + 1e-4)}) for name, value in parameters.items())]


def sensitivities():
    runner.reset()
    return runner.timeSeriesSensitivities(0, end, count, list(parameters))


def seconds(function):
    times = []
    while len(times) < 3 or (len(times) < 30 and sum(times) < 0.3):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return min(times)


# The loosest tolerance that meets the accuracy, or else the best one.
errors = {}
for tolerance in 10.0 ** -np.arange(6, 13):
    runner.integrator.setValue("relative_tolerance", tolerance)
    runner.integrator.setValue("absolute_tolerance", 1e-4 * tolerance)
    errors[tolerance] = np.max(np.abs(values() - task["expected"]) / task["spreads"])
    if errors[tolerance] <= task["accuracy"]:
        break
tolerance = min(errors, key=errors.get)
runner.integrator.setValue("relative_tolerance", tolerance)
runner.integrator.setValue("absolute_tolerance", 1e-4 * tolerance)
print(
    json.dumps({"error": errors[tolerance], "values": seconds(values), "differences": seconds(differences)})
)
sys.stdout.flush()
# Its own sensitivities get its default tolerances: they fail at tight ones.
runner = roadrunner.RoadRunner(task["sbml"])
print(json.dumps({"sensitivities": seconds(sensitivities)}))
