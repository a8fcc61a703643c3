"""LoRA on distilgpt2, at two sites with unlike text. It needs `transformers` and `peft`.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/lora.py [FIRST.txt SECOND.txt]

Without files, one site has Python's source code and the other its manual. For comparison, each
also trains alone, and both on the pooled text.
"""

import argparse
import inspect
import sys
from pathlib import Path
from pydoc_data.topics import topics

import torch
import torch.distributed as dist
from peft import LoraConfig, get_peft_model
from torch.nn.parallel import DistributedDataParallel
from transformers import AutoModelForCausalLM, AutoTokenizer

from dlearn import LocalDIGing, Topology

MODEL = "distilbert/distilgpt2"
STEPS, BATCH, TOKENS, TEST_ROWS, LR = 64, 4, 64, 32, 3e-3

if len(sys.argv) > 1:
    texts = {name: Path(name).read_text(encoding="utf-8") for name in sys.argv[1:]}
else:
    texts = {"code": inspect.getsource(argparse), "manual": "\n".join(sorted({*topics.values()}))}
tokenizer = AutoTokenizer.from_pretrained(MODEL)


def split(name):
    """Rows of tokens to train on, and the text's end to test on."""
    tokens = tokenizer(texts[name], return_tensors="pt", verbose=False).input_ids[0]
    if len(tokens) < 2 * TEST_ROWS * TOKENS:
        sys.exit(f"{name} has {len(tokens)} tokens, and needs {2 * TEST_ROWS * TOKENS}")
    rows = tokens.unfold(0, TOKENS, TOKENS)
    return rows[:-TEST_ROWS], rows[-TEST_ROWS:]


def new_model():
    base = AutoModelForCausalLM.from_pretrained(MODEL)
    torch.manual_seed(0)  # Nothing is broadcast, so this gives all sites the same adapter.
    model = get_peft_model(base, LoraConfig(r=8, target_modules=["c_attn"], fan_in_fan_out=True))
    torch.seed()  # From here on, each site's randomness is its own.
    return model


def train(model, optimizer):
    order = torch.Generator().manual_seed(rank)  # The three runs see the same batches.
    for _ in range(STEPS):
        batch = own_rows[torch.randint(len(own_rows), (BATCH,), generator=order)]
        optimizer.zero_grad()
        model(batch, labels=batch).loss.backward()
        optimizer.step()


@torch.no_grad()
def report(title, model):
    losses = [
        sum(model(batch, labels=batch).loss for batch in rows.split(BATCH)) * BATCH / len(rows)
        for rows in test_rows
    ]
    listed = ", ".join(f"{name} {loss:.3f}" for name, loss in zip(texts, losses, strict=True))
    print(f"site {rank}, {title}: {listed}", flush=True)


dist.init_process_group("gloo")
rank, size = dist.get_rank(), dist.get_world_size()
if size != len(texts):
    sys.exit(f"{size} processes need {size} texts, and there are {len(texts)}")
train_rows, test_rows = zip(*map(split, texts), strict=True)
own_rows = train_rows[rank]

model = new_model()
report("before training", model)
optimizer = LocalDIGing(
    model, Topology.ring(size), lr=LR, local_steps=8, optimizer_class=torch.optim.AdamW
)
train(model, optimizer)
optimizer.exchange(last=True)
report("with dlearn", model)

model = new_model()
train(model, torch.optim.AdamW(model.parameters(), LR))
report("alone", model)

model = new_model()
train(DistributedDataParallel(model), torch.optim.AdamW(model.parameters(), LR))
report("pooled", model)
dist.destroy_process_group()
