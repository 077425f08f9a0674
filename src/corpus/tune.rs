//! Lets a measurement override a constant of the search.

macro_rules! tune {
    ($name:literal, $default:expr) => {{
        static VALUE: std::sync::OnceLock<f64> = std::sync::OnceLock::new();
        *VALUE.get_or_init(|| {
            let text = std::env::var(concat!("T_", $name)).ok();
            text.and_then(|text| text.parse().ok()).unwrap_or($default)
        })
    }};
}
pub(crate) use tune;
