from virmalab.inference.sampling.forward import Sampler


class NextEventSampler(Sampler):
    pass


def can_skip_slices(network: object, exprs: object) -> bool:
    return False
