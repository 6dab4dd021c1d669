from virmalab.studies.common.arguments import asked_measures as asked_measures  # forwarding
from virmalab.studies.common.arguments import chosen_parameters as chosen_parameters  # forwarding
from virmalab.studies.common.arguments import single_numbers as single_numbers  # forwarding
from virmalab.studies.common.labels import indicators_in as indicators_in  # forwarding
