"""The leaderboard: a fixed protocol, played in pieces that survive a crash, and its reports."""

from baselines.compare.leaderboard.board import play_board
from baselines.compare.leaderboard.reports import write_reports
from rmab_envs import moved

__all__ = ["play_board", "write_reports"]
__getattr__ = moved.attributes(__name__)
