# ruff: noqa: I001  # forwarding
from virmalab.studies.common.arguments import chosen_parameters  # noqa: F401  # forwarding
from virmalab.studies.common.arguments import single_numbers  # noqa: F401  # forwarding
