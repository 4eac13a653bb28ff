"""Requests that may be split over two steps, at a quadratic cost of service and a linear cost of waiting."""

from rmab_envs.deferral.model import DeferralModel

MODEL = DeferralModel
__all__ = ["DeferralModel"]
