meshhost::export!(|| placement::plugin(placement::least_loaded));
