"""`RegimeTDST`: ratings with hidden regimes, by which an issuer that fell tends to fall again."""

from skctm.models._regime._model import RegimeTDST as RegimeTDST, regimes_of as regimes_of
from skctm.models._regime._regimes import Regimes as Regimes
