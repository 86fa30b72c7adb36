"""What is exported stays, so the list changes only by a deliberate addition."""

import pkgutil
from pathlib import Path

import botorch_qrbdo as qr

PUBLIC = {
    "": "Collapse Conditional Constraint DesignVariable Gumbel LogNormal Normal Problem RandomCost Result Strategy "
    "Study System Truncated Uniform Weibull fit_kriging index_bounds minimize quantile_bounds reliability",
    "acquisition": "DeviationNumber Enrichment GlobalQuantileDeviationNumber LocalQuantileDeviationNumber "
    "MultiFidelityQuantileVarianceReduction QuantileVarianceReduction",
    "analysis": "brute_force cost_of_index design_points deterministic_optimum form input_importance leave_one_out "
    "validate",
    "optim": "OnePlusOneCMAES",
    "plots": "augmented_slice cost_history cost_of_index design_slice failure_shares input_importance "
    "leave_one_out output_distribution quantile_profile spread_history",
    "report": "write_html",
    "selection": "best_points weighted_kmeans",
    "simulators": "ExternalSimulator FunctionSimulator",
    "test_problems": "Benchmark bracket cantilever choi column corroded_beam curved_boundary haupt janusevskis "
    "pressure_vessel short_column side_impact sidemember simulated_cost six_bar speed_reducer stepped_beam "
    "tension_rod two_regions",
}


def test_the_public_names_are_exactly_these():
    modules = {module.name for module in pkgutil.iter_modules(qr.__path__) if not module.name.startswith("_")}
    assert modules == set(PUBLIC) - {""}
    assert set(qr.__all__) == set(PUBLIC[""].split()) | modules
    for module in modules:
        assert sorted(getattr(qr, module).__all__) == PUBLIC[module].split()


def test_the_manual_lists_them_all():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    assert [name for names in PUBLIC.values() for name in names.split() if f"`{name}`" not in page] == []
