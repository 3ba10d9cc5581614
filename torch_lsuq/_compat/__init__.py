"""All that lets state stored by an earlier release open in this one. Importing it registers that.

Never change what is here; only add to it. Besides, stored state names these, so they stay too: the
modules, attributes and buffers of the public parts, the order of ``ORIGINS``, the
callback's ``state_key`` and stamp, the purposes of random draws, and the metrics' state names.
"""

from . import pickles as pickles
from . import state_dicts as state_dicts
from . import streams as streams
