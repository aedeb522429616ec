"""Each method's one name, in all output."""

PARTIAL, WALD, ROBUST, TARGET_ONLY = "partial pooling", "Wald", "robust", "target only"
META_ANALYSIS = "meta-analysis"
INTERVALS = {"partial": PARTIAL, "wald": WALD, "robust": ROBUST}  # by the value of the option
