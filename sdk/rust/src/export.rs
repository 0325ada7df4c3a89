//! The module's exports.

/// Makes the crate a plugin. It takes a function that returns the
/// [`Plugin`](crate::Plugin), which runs once in each instance.
#[macro_export]
macro_rules! export {
    (@callbacks $make:ident $($name:ident $callback:ident,)+) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name(input_len: usize) -> i32 {
            $crate::enter($make, $crate::Callback::$callback, input_len)
        }
    )+};
    ($plugin:expr) => {
        const _: fn() -> $crate::Plugin = $plugin;

        #[cfg(target_family = "wasm")]
        const _: () = {
            const MESHHOST_PLUGIN: fn() -> $crate::Plugin = $plugin;

            #[unsafe(no_mangle)]
            extern "C" fn meshhost_abi_1_1() {}

            $crate::export!(@callbacks MESHHOST_PLUGIN
                meshhost_call Call,
                meshhost_init Init,
                meshhost_restart Restart,
                meshhost_recover Recover,
                meshhost_upgrade Upgrade,
                meshhost_work_remaining WorkRemaining,
                meshhost_migrate Migrate,
                meshhost_expand Expand,
                meshhost_schedule_recover ScheduleRecover,
                meshhost_aggregate Aggregate,
                meshhost_job Job,
                meshhost_summarize Summarize,
                meshhost_timer Timer,
                meshhost_message Message,
            );
        };
    };
}
