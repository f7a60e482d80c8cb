//! The results as bars, in SVG.

use crate::Row;
use crate::hubs::Kind;

const PANEL: (usize, usize) = (390, 118);
const LONGEST_BAR: f64 = 250.0;

pub fn figure(value: f64) -> String {
    format!("{value:.*}", usize::from(value < 100.0))
}

pub fn draw(rows: &[Row]) -> String {
    let (width, height) = (2 * PANEL.0, rows.len().div_ceil(2) * PANEL.1 + 12);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' font-family='sans-serif' \
         font-size='12' fill='#1f2937'>\n<rect width='100%' height='100%' fill='white'/>\n"
    );
    for (place, Row { title, unit, medians }) in rows.iter().enumerate() {
        let (left, top) = (place % 2 * PANEL.0 + 16, place / 2 * PANEL.1 + 24);
        svg += &format!("<text x='{left}' y='{top}' font-size='14' font-weight='bold'>{title}</text>\n");
        svg += &format!("<text x='{left}' y='{}' fill='#6b7280'>{unit}</text>\n", top + 16);
        let largest = medians.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        for (line, (kind, &value)) in Kind::ALL.into_iter().zip(medians).enumerate() {
            let (x, y, length) = (left + 48, top + 26 + line * 20, (value / largest * LONGEST_BAR) as usize);
            let colour = if kind == Kind::Bhub { "#2563eb" } else { "#9ca3af" };
            svg += &format!(
                "<text x='{left}' y='{0}'>{1}</text><rect x='{x}' y='{y}' width='{length}' height='15' fill='{colour}'/>\
                 <text x='{2}' y='{0}'>{3}</text>\n",
                y + 12,
                kind.name(),
                x + length + 6,
                figure(value),
            );
        }
    }
    svg + "</svg>\n"
}
