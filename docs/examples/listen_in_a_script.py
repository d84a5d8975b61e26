import useq
from pymmcore_plus import CMMCorePlus

import acqlive

core = CMMCorePlus()
core.loadSystemConfiguration()  # the demo's; give the path of your own
plan = useq.MDASequence(z_plan={"range": 6, "step": 1}, time_plan={"interval": 1, "loops": 2})

with acqlive.listen(core, diameter=10, deeper="larger", out="listened") as listener:
    core.mda.run(plan)

for result in listener.results:
    print(f"Time point {result.time_point}: {result.particles} particles. {result.verdict}")
