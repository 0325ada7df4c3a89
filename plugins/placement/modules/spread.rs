meshhost::export!(|| placement::plugin(placement::spread));
