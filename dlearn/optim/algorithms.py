"""The public optimizers: each is an update rule under the `torch.optim` contract."""

from dlearn.engine import rules
from dlearn.optim.docstrings import documented
from dlearn.optim.optimizer import DecentralizedOptimizer


@documented("Topology.path(3), lr=[0.1, 0.2, 0.15]")
class ATCDIGing(rules.ATCDIGing, DecentralizedOptimizer):
    update_rule = rules.ATCDIGing


@documented("Topology.path(3), lr=0.3, momentum=0.3")
class FastATCDIGing(rules.FastATCDIGing, DecentralizedOptimizer):
    update_rule = rules.FastATCDIGing


@documented("Topology.path(3), lr=0.3, momentum=0.3")
class FastNIDS(rules.FastNIDS, DecentralizedOptimizer):
    update_rule = rules.FastNIDS


@documented("Topology.path(3), lr=0.05")
class DIGing(rules.DIGing, DecentralizedOptimizer):
    update_rule = rules.DIGing


@documented("Topology.ring(3, directed=True), lr=0.05")
class PushDIGing(rules.PushDIGing, DecentralizedOptimizer):
    update_rule = rules.PushDIGing


@documented("Topology.path(3), lr=0.05", limit=[2.47, 2.91, 3.62])
class DGD(rules.DGD, DecentralizedOptimizer):
    update_rule = rules.DGD


@documented("Topology.path(3), lr=0.1")
class EXTRA(rules.EXTRA, DecentralizedOptimizer):
    update_rule = rules.EXTRA


@documented("Topology.path(3), lr=[0.1, 0.2, 0.15]")
class NIDS(rules.NIDS, DecentralizedOptimizer):
    update_rule = rules.NIDS
