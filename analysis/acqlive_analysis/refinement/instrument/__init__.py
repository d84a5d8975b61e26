"""What the spheres tell of the microscope, and how its flaws are taken out of a stack.

`corrections.py` says what can be corrected, and is the place to start reading. Each flaw is measured in the joint
fit's residual, by `joint/correcting.py`.
"""
