"""The Hugging Face Trainer, with one agent per process. docs/frameworks.md explains it.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/huggingface_loop.py FOLDER [CHECKPOINT]
"""

import os
import sys

# The model is built here, so nothing needs the Hub. It reads these when it is imported.
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"

import torch
from transformers import LlamaConfig, LlamaForCausalLM, TrainingArguments

from dlearn import ATCDIGing, Topology
from dlearn.integrations.transformers import LocalTrainer

folder, checkpoint = sys.argv[1], sys.argv[2] if len(sys.argv) > 2 else None
args = TrainingArguments(
    folder,
    use_cpu=True,
    num_train_epochs=3,
    per_device_train_batch_size=16,
    save_steps=6,
    report_to="none",
    disable_tqdm=True,
)
rank, size = args.process_index, args.world_size

# Each rank's texts count in another stride, and have another length.
texts = (torch.arange(64)[:, None] + (rank + 1) * torch.arange(8 + 2 * rank)) % 32
data = [{"input_ids": text, "labels": text} for text in texts]

torch.manual_seed(0)  # Nothing is broadcast, so this gives all ranks the same start.
config = LlamaConfig(
    vocab_size=32, hidden_size=16, intermediate_size=32, num_hidden_layers=1, num_attention_heads=2
)
model = LlamaForCausalLM(config).to(args.device)
optimizer = ATCDIGing(
    model, Topology.ring(size), lr=0.01, optimizer_class=torch.optim.AdamW, max_grad_norm=1.0
)
trainer = LocalTrainer(model, args, optimizer, train_dataset=data)
trainer.train(resume_from_checkpoint=checkpoint)

average = optimizer.average_model(model)
if trainer.is_world_process_zero():
    average.save_pretrained(f"{folder}/average")
trainer.accelerator.end_training()
