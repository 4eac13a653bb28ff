"""Reads prices, grid capacity and charging logs, and fits scenarios to them."""

from rmab_envs import moved
from rmab_envs.data.fitting.fit import Fit, fit_scenario
from rmab_envs.data.fitting.grid import fit_budget, fit_cost_chain, fit_cost_path
from rmab_envs.data.fitting.jobs import fit_jobs
from rmab_envs.data.read.logs import read_charging_log
from rmab_envs.data.read.series import read_series
from rmab_envs.data.records import ChargingLog, Series
from rmab_envs.scenario_file import Scenario, load_scenario

__getattr__ = moved.attributes(__name__)
__all__ = [
    "ChargingLog",
    "Fit",
    "Scenario",
    "Series",
    "fit_budget",
    "fit_cost_chain",
    "fit_cost_path",
    "fit_jobs",
    "fit_scenario",
    "load_scenario",
    "read_charging_log",
    "read_series",
]
