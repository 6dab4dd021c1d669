from virmalab.inference.symbolic.translator import Translator as Translator  # forwarding
