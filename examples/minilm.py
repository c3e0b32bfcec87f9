"""The encoder all-MiniLM-L6-v2 in plain JAX, with LoRA adapters on its queries and values."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer, Truncation

NAME = "sentence-transformers/all-MiniLM-L6-v2"
LAYERS, HEADS, WIDTH = 6, 12, 384


def file_of(model, name):
    """`model` is a folder, or a name on the Hugging Face hub."""
    return str(Path(model) / name) if Path(model).is_dir() else hf_hub_download(model, name)


def weights_of(model):
    """Return the embeddings' arrays, and the layers' stacked along a first axis."""
    arrays = load_file(file_of(model, "model.safetensors"))

    def under(prefix):
        return [name.removeprefix(prefix) for name in arrays if name.startswith(prefix)]

    embeddings = {k: arrays[f"embeddings.{k}"] for k in under("embeddings.") if "_ids" not in k}
    layers = {
        name: np.stack([arrays[f"encoder.layer.{i}.{name}"].T for i in range(LAYERS)])
        for name in under("encoder.layer.0.")
    }
    return embeddings, layers


def tokens_of(model, texts, length):
    """Return a row for each text, filled with zeros."""
    tokenizer = Tokenizer.from_file(file_of(model, "tokenizer.json"))
    tokenizer.truncation, tokenizer.padding = Truncation(max_length=length), None
    rows = (own.ids for own in tokenizer.compile().encode_batch([*texts]))
    return np.int32([np.pad(row, (0, length - len(row))) for row in rows])


def new_adapters(key, rank):
    down = jax.random.normal(key, (2, LAYERS, WIDTH, rank)) / WIDTH**0.5
    up = jnp.zeros((LAYERS, rank, WIDTH))
    return {"query": (down[0], up), "value": (down[1], up)}


def encode(weights, adapters, tokens):
    """Return each text's embedding, which is the mean over its tokens."""
    (embeddings, layers), present = weights, tokens > 0

    def norm(x, own, name):
        x = jax.nn.standardize(x, epsilon=1e-12)
        return x * own[f"{name}LayerNorm.weight"] + own[f"{name}LayerNorm.bias"]

    def layer(x, parts):
        own, adapters = parts

        def dense(x, name):
            return x @ own[f"{name}.weight"] + own[f"{name}.bias"]

        def heads(name):
            y = dense(x, f"attention.self.{name}")
            y += x @ adapters[name][0] @ adapters[name][1] if name in adapters else 0
            return y.reshape(*tokens.shape, HEADS, -1)

        inputs = map(heads, ("query", "key", "value"))
        mixed = jax.nn.dot_product_attention(*inputs, mask=present[:, None, None])
        x += dense(mixed.reshape(x.shape), "attention.output.dense")
        x = norm(x, own, "attention.output.")
        hidden = jax.nn.gelu(dense(x, "intermediate.dense"), approximate=False)
        return norm(x + dense(hidden, "output.dense"), own, "output."), None

    x = jnp.take(embeddings["word_embeddings.weight"], tokens, axis=0)
    x += embeddings["position_embeddings.weight"][: tokens.shape[1]]
    x = norm(x + embeddings["token_type_embeddings.weight"][0], embeddings, "")
    return jax.lax.scan(layer, x, (layers, adapters))[0].mean(1, where=present[..., None])
