"""One module for each way of reaching a solver, and the parts that they share.

Each adapter has ``run(backend, task) -> Answer``, which runs silenced and may raise anything.
One that runs executables also has ``version(backend)``, and one that can tell in advance that a model will
fail has ``objection(task)``.
"""
