# ruff: noqa: I001  # forwarding
from virmalab.studies.common.result import STDERR_HEADING  # noqa: F401  # forwarding
from virmalab.studies.common.result import Section  # noqa: F401  # forwarding
from virmalab.studies.common.result import format_number  # noqa: F401  # forwarding
from virmalab.studies.common.result import rounded_error  # noqa: F401  # forwarding
from virmalab.studies.common.result import section_html  # noqa: F401  # forwarding
from virmalab.studies.common.result import section_text  # noqa: F401  # forwarding
from virmalab.studies.common.result import text_html  # noqa: F401  # forwarding
