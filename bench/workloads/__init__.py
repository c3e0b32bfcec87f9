"""Training steps as users write them. They need only Flax and scikit-learn."""

from bench.workloads import agents, images, others

USUAL = {
    "CNN with average pooling": images.averaging_cnn,
    "CNN with max pooling": images.max_pooling_cnn,
    "Depthwise-separable CNN": images.separable_cnn,
    "Q-learning with a replay buffer": agents.q_learning,
    "MLP with dropout and LayerNorm": images.normalised_mlp,
    "GRU": images.gru,
    "One run of a wide MLP": images.wide_mlp,
    "Small MLP": images.small_mlp,
    "Transformer": images.transformer,
    "PPO": agents.ppo,
    "LoRA": others.lora,
}
FURTHER = {
    "Embeddings": others.embeddings,
    "Causal attention": others.attention,
    "Neural ODE": others.ode,
    "Many tiny leaves": others.tiny_leaves,
    "MLP in bfloat16": others.bfloat16,
}
ALL = USUAL | FURTHER
