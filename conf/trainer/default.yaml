# Arguments of lightning.Trainer. Add others with a plus: +trainer.precision=bf16-mixed
accelerator: cpu
devices: 1
strategy: auto
enable_progress_bar: true
enable_model_summary: false
num_sanity_val_steps: 0
