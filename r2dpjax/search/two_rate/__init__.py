"""The direct solver, which finds the best of all laws and certifies it.

`curve` states the linear program, and `tangent` solves it. Its inner minimization is in `basins`
for usefulness and ℓp, and in `scan` for any other loss, whose bound `lower_bound` then proves.
All of them are written for one problem, which `solver` maps over a batch.
"""
