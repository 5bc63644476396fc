from jaxdoa.arrays import SensorArray, steering, uca, ula, ura
from jaxdoa.covariance import sample_covariance, spatial_smoothing
from jaxdoa.estimator import Result, estimate
from jaxdoa.status import Status
