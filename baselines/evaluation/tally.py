"""The former home of `baselines.evaluation.recording`, whose released name still imports from here."""

from rmab_envs import moved

__getattr__ = moved.attributes(
    __name__, homes={"baselines.evaluation.recording": "RecordingBatch"}, renamed={"Tally": "RecordingBatch"}
)
