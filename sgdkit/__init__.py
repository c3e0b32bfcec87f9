from sgdkit import sets
