//! Words that say nothing of a topic. In other languages IDF alone holds them down.

/// English, Spanish, French, Portuguese, German, Russian, Arabic, Hebrew and Hindi.
pub const WORDS: &str = "\
    about after again all already also am an and any are aren as at be because been before being both but by \
    can could couldn did didn do does doesn doing don during each else even every for from get got had has hasn have \
    haven having he hello her here hi him his how if in into is isn it its just let like ll may me might more \
    most much must my no not now of off ok okay on once one only onto or other our out over please re really \
    same shall she should since so some still such sure than thank thanks that the their them then there these \
    they this those through to too under until up upon us ve very via was wasn we well were what when where \
    whether which while who why will with without won would yeah yes yet you your \
    actually ah anyone anything anyway btw cool dont gonna guess haha heh hey hm hmm im lol maybe nope oh \
    pretty probably quite someone something sorry stuff thats ty wanna wow ya yea yep yup \
    al como con de del el en es está la las lo los más para pero por porque que se su un una \
    au aux avec ce cette dans des du elle est et il je le les mais ne nous ont pas pour qui sont sur une vous \
    ao com da dos em foi mas na não um uma \
    aber auch auf aus bei das dass dem den der die ein eine einen für hat ich im ist mit nach nicht sich sie \
    sind und von weil wir wird wurde zu \
    без бы был была были было во вы да для до его если есть же за из или их как мы на не нет но он она они от \
    по после при так то только уже что это \
    أن إلى إن التي الذي بعد تم ثم على عن في قد كان لا لم ما مع من هذا هذه هو هي \
    אבל או אחרי אל אם אני את גם הוא היא היה זה יש כי כל לא מה עם על של \
    इस एक और कर का कि किया की के को गया था थी नहीं ने पर भी में यह लिए से है हैं हो";

/// English words that carry a sentence, but would be keywords of any commit log or chat.
pub const GENERIC_WORDS: &str = "\
    add allow away back change come day fix go going good great instead know look make many minor need new next \
    remove right say see take thing think time try update use used using want way work";

/// Says if a character of an unspaced script is grammar: hiragana, or a Chinese particle or pronoun.
pub fn is_particle(c: char) -> bool {
    matches!(
        c,
        'ぁ'
            ..='ゖ'
                | '的'
                | '了'
                | '是'
                | '在'
                | '和'
                | '我'
                | '你'
                | '他'
                | '她'
                | '们'
                | '这'
                | '那'
                | '吗'
                | '呢'
                | '吧'
                | '也'
                | '很'
    )
}
