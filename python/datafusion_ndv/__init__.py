"""How many distinct values a column has, from almost none of it, and SQL that orders its joins by that.

>>> import datafusion_ndv as ndv
>>> ndv.analyze("events/", columns=["user"], by="country", max_error=0.05)
>>> ndv.estimate(sample, rows=10**9)
>>> ndv.connect().sql("SELECT approx_ndv_sampled(user) FROM 'events/'")
"""

from ._estimate import Estimate, estimate
from ._result import Result
from ._tables import Session, analyze, connect

__all__ = ["Estimate", "Result", "Session", "analyze", "connect", "estimate"]
