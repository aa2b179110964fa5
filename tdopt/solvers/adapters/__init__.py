"""One module for each way of reaching a solver.

Each has ``run(backend, task) -> Answer``, which is called with all output silenced and may raise anything.
One that runs executables also has ``version(backend)``.
"""
