meshhost::export!(|| placement::plugin(placement::same_zone));
