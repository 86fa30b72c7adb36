"""
The paper's column
==================

The cheapest rectangular column that buckles with a chance of at most 5 %, beside the closed form.
"""

# %%
import botorch_qrbdo as qr

column = qr.test_problems.column()
result = qr.minimize(column.problem, column.simulator, seed=0)
print(result, end="\n\n")
print(f"{'':10}{'found':>10}{'closed form':>14}")
for name, found, exact in zip(column.problem.design, result.design, column.best_design, strict=True):
    print(f"{name + ' (mm)':10}{found:10.2f}{exact:14.2f}")
print(f"{'area':10}{result.cost:10.0f}{column.best_cost:14.0f}")
