//! The convergence history as an SVG picture.

use std::io::{self, Write};

use dgmg::{Report, Summary};

const SIZE: (f64, f64) = (640.0, 400.0);
const LEFT: f64 = 72.0;
const RIGHT: f64 = SIZE.0 - 24.0;
const TOP: f64 = 56.0;
const BOTTOM: f64 = SIZE.1 - 52.0;
const CENTRED: &str = r#"text-anchor="middle""#;
/// A longer history gets no markers, since they would run together.
const MAX_MARKERS: usize = 60;

/// Draws the picture. No text in it comes from the user, so none needs escaping.
pub fn write(file: &mut dyn Write, summary: &Summary, report: &Report) -> io::Result<()> {
    // An exact solution has the residual zero, which a logarithmic axis cannot show.
    let exponent =
        |value: &f64| if value.is_nan() { 300.0 } else { value.clamp(1e-18, 1e300).log10() };
    let exponents: Vec<f64> = report.residual_history.iter().map(exponent).collect();
    let low = exponents.iter().copied().fold(-1.0, f64::min).floor() as i32;
    let high = exponents.iter().copied().fold(0.0, f64::max).ceil() as i32;
    let last = report.iterations.max(1);
    let x = |iteration: usize| LEFT + (RIGHT - LEFT) * iteration as f64 / last as f64;
    let y = |exponent: f64| {
        BOTTOM - (BOTTOM - TOP) * (exponent - f64::from(low)) / f64::from(high - low)
    };

    let (width, height) = SIZE;
    writeln!(
        file,
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13" fill="#222">
<rect width="{width}" height="{height}" fill="#fff"/>"##
    )?;
    let step = tick_step((high - low) as usize) as i32;
    for exponent in (low..=high).filter(|exponent| exponent % step == 0) {
        let y = y(exponent.into());
        writeln!(file, r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#ddd"/>"##)?;
        let label = if exponent == 0 { "1".into() } else { format!("1e{exponent}") };
        text(file, (LEFT - 8.0, y + 4.0), r#"text-anchor="end""#, &label)?;
    }
    for iteration in (0..=last).step_by(tick_step(last)) {
        writeln!(file, r##"<path d="M{:.1} {BOTTOM}v5" stroke="#222"/>"##, x(iteration))?;
        text(file, (x(iteration), BOTTOM + 20.0), CENTRED, &iteration.to_string())?;
    }
    writeln!(file, r##"<path d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}" fill="none" stroke="#222"/>"##)?;
    text(file, (LEFT.midpoint(RIGHT), height - 12.0), CENTRED, "iteration")?;
    let upright = format!(r#"{CENTRED} transform="rotate(-90)""#);
    text(file, (-TOP.midpoint(BOTTOM), 18.0), &upright, "relative residual")?;

    let verdict = if report.converged { "Converged" } else { "Not converged" };
    let title =
        format!("{verdict}: {:.1e} at iteration {}", report.relative_residual, report.iterations);
    text(file, (LEFT, 22.0), r#"font-size="15" font-weight="bold""#, &title)?;
    let Summary { method, krylov, levels, .. } = summary;
    let subtitle = format!("{} unknowns, method {method}, Krylov method {krylov}", levels[0].rows);
    text(file, (LEFT, 41.0), r##"fill="#555""##, &subtitle)?;

    let points: Vec<_> =
        exponents.iter().enumerate().map(|(k, &exponent)| (x(k), y(exponent))).collect();
    let line: Vec<String> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    writeln!(
        file,
        r##"<polyline points="{}" fill="none" stroke="#1565c0" stroke-width="2"/>"##,
        line.join(" ")
    )?;
    if points.len() <= MAX_MARKERS {
        for (x, y) in points {
            writeln!(file, r##"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="#1565c0"/>"##)?;
        }
    }
    writeln!(file, "</svg>")
}

fn text(file: &mut dyn Write, (x, y): (f64, f64), style: &str, content: &str) -> io::Result<()> {
    writeln!(file, r#"<text x="{x:.1}" y="{y:.1}" {style}>{content}</text>"#)
}

/// The least of 1, 2, 5, 10, 20, … that divides `span` into at most ten parts.
fn tick_step(span: usize) -> usize {
    let mut steps = (0..).flat_map(|power| [1, 2, 5].map(|digit| digit * 10usize.pow(power)));
    steps.find(|step| span <= 10 * step).expect("the steps grow without end")
}
