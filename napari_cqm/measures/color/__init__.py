"""Color measures, for spectra and for RGB pictures."""

from napari_cqm.measures.color.cmpsnr import CMPSNR
from napari_cqm.measures.color.delta_e import DELTA_E, DELTA_IE
from napari_cqm.measures.color.mdsi import MDSI
from napari_cqm.measures.color.metamerism import METAMERISM
from napari_cqm.measures.color.q_color import Q_COLOR
from napari_cqm.measures.color.scielab import SCIELAB
from napari_cqm.measures.color.ssim_ipt import SSIM_IPT

MEASURES = (DELTA_E, DELTA_IE, SCIELAB, SSIM_IPT, Q_COLOR, CMPSNR, MDSI, METAMERISM)
