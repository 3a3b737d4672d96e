"""Makes a switch refuse a deposed broker, even one that was frozen in the middle of a change.

OpenFlow's master role does that, but a switch has one master and a border switch several brokers.
So the role goes to the broker of the switch's hosts. Any other makes an empty group for its epoch,
deletes those of earlier epochs, and sends its changes in bundles that fail without its own.
"""

from typing import Any

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from controller.pipeline.label_allocation import fence_range

_BUNDLE_FLAGS = ofp.ONF_BF_ATOMIC | ofp.ONF_BF_ORDERED
_EPOCHS_BACK = 16


class Fence:
    def __init__(self, epoch: int, term: int, groups: range) -> None:
        self._epoch = epoch
        self._term = term
        self._groups = fence_range(groups)

    def raising(self, datapath: Any, is_home: bool) -> list[Any]:
        if is_home:
            return [parser.OFPRoleRequest(datapath, ofp.OFPCR_ROLE_MASTER, self._term)]
        epochs = range(self._epoch - _EPOCHS_BACK, self._epoch + 1)
        old = [self._group(datapath, ofp.OFPGC_DELETE, epoch) for epoch in epochs]
        return [*old, self._group(datapath, ofp.OFPGC_ADD, self._epoch)]

    def around(self, datapath: Any, changes: list[Any]) -> list[Any]:
        def control(step: int) -> Any:
            return parser.ONFBundleCtrlMsg(datapath, 1, step, _BUNDLE_FLAGS, [])

        guarded = self._group(datapath, ofp.OFPGC_MODIFY, self._epoch), *changes
        return [
            control(ofp.ONF_BCT_OPEN_REQUEST),
            *(parser.ONFBundleAddMsg(datapath, 1, _BUNDLE_FLAGS, each, []) for each in guarded),
            control(ofp.ONF_BCT_COMMIT_REQUEST),
        ]

    def _group(self, datapath: Any, command: int, epoch: int) -> Any:
        number = self._groups[epoch % len(self._groups)]
        return parser.OFPGroupMod(datapath, command, ofp.OFPGT_ALL, number, [])
