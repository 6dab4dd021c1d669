from virmalab.inference.sampling.lowering import LANE as LANE  # forwarding
from virmalab.inference.sampling.lowering import chosen as chosen  # forwarding
from virmalab.inference.sampling.lowering import native as native  # forwarding
from virmalab.inference.sampling.lowering import rebuilt as rebuilt  # forwarding
from virmalab.inference.sampling.lowering import stream as stream  # forwarding
from virmalab.language.expr import minus as minus  # forwarding
