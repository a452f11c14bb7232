"""From the samples that a user gives to the job that runs them."""

from .micro.jobs import ArrayJob, DecoderJob, Job, LastStepJob
from .micro.protocol import Description
from .samples import parse_samples
from .token_samples import parse_token_ids


def read_job(samples: object, model: Description, *, last_step: bool = False) -> tuple[Job, bool]:
    """The job, and whether it is one sample that came without a sample axis."""
    if model.context:
        parsed = parse_token_ids(samples, model.inputs[0], model.context, model.outputs[0].shape[-1])
        return (LastStepJob if last_step else DecoderJob)(parsed.arrays[0][:, 0]), parsed.single
    parsed = parse_samples(samples, model.inputs)
    return ArrayJob(parsed.arrays), parsed.single
