from virmalab.network.scope import Entry as Entry  # forwarding
from virmalab.network.scope import Meaning as Meaning  # forwarding
from virmalab.network.scope import Namespace as Namespace  # forwarding
from virmalab.network.scope import Stage as Stage  # forwarding
