"""Check a certificate of either format:  python -m certificates.graph_checker CERTIFICATE"""

import sys

from ..checker import main
from .proofs import VERSIONS, check

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:], check, VERSIONS))
